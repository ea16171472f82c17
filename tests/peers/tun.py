"""Joins two TUN devices, as a tunnel does: python tun.py NAME NAME"""

import fcntl, os, select, struct, sys

TUNSETIFF, TUNSETLINK, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x400454CD, 0x1, 0x1000


def create(name):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


near, far = map(create, sys.argv[1:3])
# A third device, which claims to be PPP.
fcntl.ioctl(create("odd"), TUNSETLINK, 512)
print("the tunnel is ready", flush=True)
while True:
    for device in select.select([near, far], [], [])[0]:
        try:
            os.write(near + far - device, os.read(device, 65536))
        except OSError:
            pass  # The other end is down.
