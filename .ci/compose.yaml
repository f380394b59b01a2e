# What .ci/containers adds to deploy/compose.yaml.

services:
  client:
    image: ${DSM_IMAGE}
    user: ${DSM_USER:-65532:65532}
    profiles: [client]
    entrypoint: [/workload]
    environment:
      DSM_DIR: /etc/dsm
    volumes:
      - { type: bind, source: ./cluster/client, target: /etc/dsm, read_only: true }
      - { type: bind, source: ./workload, target: /workload, read_only: true }

networks:
  default:
    # Nothing leaves the test, not even a lookup of a node that is down.
    internal: true
