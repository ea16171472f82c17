# First make the namespace and the store's password:
#   kubectl apply -f namespace.yaml
#   kubectl -n saip-edge create secret generic saip-store --from-literal=password="$(openssl rand -hex 24)"
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: saip-edge
resources: [namespace.yaml, daemonset.yaml, store.yaml]
images:
  # Put the image that you have built and pushed here. A node pulls each tag once, so give each build its own.
  - { name: saip-edge, newName: localhost/saip-edge, newTag: 0.1.0 }
configMapGenerator:
  - name: saip-edge
    files: [edge.toml]
    # The daemon reloads a changed file, so no pod has to restart.
    options: { disableNameSuffixHash: true }
