# Three sites on one machine. In this folder, with your origin in compose.toml:
#
#   edgeflock keys init operator
#   for name in north south west; do edgeflock keys site $name --operator operator -o $name.site; done
#   sudo chown 1000 *.site    # the image's user
#   docker compose up --build --detach
#   curl -i http://127.0.0.1:8081/
name: edgeflock-sites

x-site: &site
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  command: [edgeflock, site, /etc/edgeflock/site.toml]
  configs:
    - { source: site, target: /etc/edgeflock/site.toml }
  networks:
    default:
      aliases: [sites]
  healthcheck:
    test: [CMD, wget, -qO-, "http://127.0.0.1:9100/readyz"]
    start_period: 1m
  init: true
  restart: unless-stopped
  stop_grace_period: 20s

services:
  north:
    <<: *site
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:7441:7443"]
    secrets: [{ source: north, target: identity }]
    volumes: ["north:/home/edgeflock"]
  south:
    <<: *site
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:7442:7443"]
    secrets: [{ source: south, target: identity }]
    volumes: ["south:/home/edgeflock"]
  west:
    <<: *site
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:7443:7443"]
    secrets: [{ source: west, target: identity }]
    volumes: ["west:/home/edgeflock"]

configs:
  site: { file: compose.toml }

secrets:
  north: { file: north.site }
  south: { file: south.site }
  west: { file: west.site }

volumes:
  north: {}
  south: {}
  west: {}
