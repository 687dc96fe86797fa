# export RAY_AUTH_TOKEN=$(deploy/edgeflock-node token)
# docker compose -f deploy/compose.yaml up --build --detach
# docker compose -f deploy/compose.yaml exec head edgeflock run city --address head:6379
name: edgeflock

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  shm_size: 512m
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?make one with deploy/edgeflock-node token}

services:
  head:
    <<: *node
    command: [sh, -c, 'exec edgeflock-node head --ip "$$(hostname -i)" --name head']
  north:
    <<: *node
    depends_on: [head]
    command: [sh, -c, 'exec edgeflock-node worker --ip "$$(hostname -i)" --name north --head head:6379']
  south:
    <<: *node
    depends_on: [head]
    command: [sh, -c, 'exec edgeflock-node worker --ip "$$(hostname -i)" --name south --head head:6379']
