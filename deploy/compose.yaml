# Three nodes on one Docker host. Run these in this folder, after ./build-image:
#
#   mkdir cluster
#   echo "DSM_USER=$(id -u):$(id -g)" > .env     # as root, instead: chown 65532:65532 cluster
#   docker compose run --rm admin cluster init n1=n1:7400 n2=n2:7400 n3=n3:7400 --data-dir /var/lib/dsm/data
#   docker compose up --detach
#   docker compose run --rm admin cluster status
#
# Only their owner can read the keys in cluster/, so every container runs as that user.

x-container: &container
  image: ${DSM_IMAGE:-dsm}
  user: ${DSM_USER:-65532:65532}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  restart: unless-stopped
  healthcheck:
    test: [CMD, dsm, node, --config, /etc/dsm/node.toml, --probe, ready]
    interval: 5s
    timeout: 5s
    retries: 3
    start_period: 60s

# In this form a folder that is missing is an error. In the short form Docker would make it, as root.
x-config: &config
  type: bind
  target: /etc/dsm
  read_only: true

services:
  n1:
    <<: *node
    volumes:
      - { <<: *config, source: ./cluster/nodes/n1 }
      - n1:/var/lib/dsm
  n2:
    <<: *node
    volumes:
      - { <<: *config, source: ./cluster/nodes/n2 }
      - n2:/var/lib/dsm
  n3:
    <<: *node
    volumes:
      - { <<: *config, source: ./cluster/nodes/n3 }
      - n3:/var/lib/dsm

  # Any dsm command, in the cluster's folder. Its profile keeps it out of `up`.
  admin:
    <<: *container
    profiles: [admin]
    environment:
      DSM_DIR: /cluster
    working_dir: /cluster
    tmpfs: /tmp
    volumes:
      - { type: bind, source: ./cluster, target: /cluster }

volumes:
  n1:
  n2:
  n3:
