apiVersion: v2
name: saip-edge
description: A reverse proxy on each node that verifies bots, and blocks or throttles them
type: application
version: 0.1.0
appVersion: 0.1.0
