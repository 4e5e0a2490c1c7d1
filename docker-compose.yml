# A local cluster with a demo. docs/guide/compose.md shows how to use it.

x-common: &common
  image: slapstack:local
  pull_policy: never
  init: true
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging: { driver: json-file, options: { max-size: 10m, max-file: "2" } }

x-health: &health
  interval: 3s
  timeout: 5s
  retries: 40

x-node: &node
  <<: *common
  command: [node, --stop-services, --listen, "127.0.0.1:5444"]
  # To give each partition an address.
  cap_add: [NET_ADMIN]
  # PostgreSQL's parallel workers share memory there, and Docker's 64 MB fail the VACUUM of a large table.
  shm_size: 1gb
  stop_grace_period: 90s
  depends_on: { master: { condition: service_healthy } }
  healthcheck:
    <<: *health
    test: [CMD, curl, -fsk, "https://127.0.0.1:5444/health"]

x-node-settings: &node-settings
  SLAPSTACK_MASTER_URL: https://10.77.0.3:5443
  SLAPSTACK_CA_FILE: /trust/service-ca.crt
  SLAPSTACK_INTERFACE: eth0

services:
  ca:
    <<: *common
    pull_policy: build
    build:
      context: .
      args: [BASE]
    command: >-
      ca --dir /var/lib/slapstack-server/ca --listen 10.77.0.2:8890 --ca-days 3650 --trust-file /trust/service-ca.crt
      --expect-service /requests/server.csr --expect-user /requests/signer.csr
    networks: { cluster: { ipv4_address: 10.77.0.2 } }
    volumes: ["ca:/var/lib/slapstack-server/ca", "trust:/trust", "requests:/requests:ro"]
    healthcheck:
      <<: *health
      test: [CMD, curl, -fs, "http://10.77.0.2:8890/health"]

  master:
    <<: *common
    entrypoint: [sh, -c]
    command:
      - >-
        set -- --dir /var/lib/slapstack-server/master --ca-file /trust/service-ca.crt;
        slapstack compose-setup "$$@" --master-url https://10.77.0.3:5443 --tokens /tokens --client /client
        --entrance 10.77.0.100 node1 node2 node3 kedifa pbs &
        exec slapstack master "$$@" --ca-url http://10.77.0.2:8890 --request-dir /requests
        --listen 10.77.0.3:5443 --advertise 10.77.0.3 --advertise 127.0.0.1 --advertise localhost
    environment:
      SLAPOS_CLIENT_CONFIGURATION: /client/slapos-client.cfg
    depends_on: { ca: { condition: service_healthy } }
    networks: { cluster: { ipv4_address: 10.77.0.3 } }
    ports: ["127.0.0.1:5443:5443"]
    volumes:
      [
        "master:/var/lib/slapstack-server/master",
        "trust:/trust:ro",
        "requests:/requests",
        "tokens:/tokens",
        "client:/client",
      ]
    healthcheck:
      <<: *health
      test: [CMD, curl, -fs, --cacert, /client/service-ca.crt, "https://10.77.0.3:5443/health"]

  # Docker forwards ports to a container's own address, so that is also the first partition's.
  kedifa:
    <<: *node
    hostname: kedifa
    environment:
      <<: *node-settings
      SLAPSTACK_TOKEN_FILE: /tokens/kedifa
      SLAPSTACK_ADDRESS: 10.77.0.10-10.77.0.13
      SLAPSTACK_CAPABILITY: kedifa
    networks: { cluster: { ipv4_address: 10.77.0.10 } }
    volumes: ["kedifa:/var/lib/slapstack-node", "trust:/trust:ro", "tokens:/tokens:ro"]
    ports: ["127.0.0.1:7879:7879", "127.0.0.1:8890:8890"]

  pbs:
    <<: *node
    hostname: pbs
    environment:
      <<: *node-settings
      SLAPSTACK_TOKEN_FILE: /tokens/pbs
      SLAPSTACK_ADDRESS: 10.77.0.20-10.77.0.27
      SLAPSTACK_CAPABILITY: pbs
    networks: { cluster: { ipv4_address: 10.77.0.20 } }
    volumes: ["pbs:/var/lib/slapstack-node", "trust:/trust:ro", "tokens:/tokens:ro"]

  node1:
    <<: *node
    hostname: node1
    environment:
      <<: *node-settings
      SLAPSTACK_TOKEN_FILE: /tokens/node1
      SLAPSTACK_ADDRESS: 10.77.0.101-10.77.0.119
    networks: { cluster: { ipv4_address: 10.77.0.100 } }
    volumes: ["node1:/var/lib/slapstack-node", "trust:/trust:ro", "tokens:/tokens:ro"]
    ports: ["127.0.0.1:${HTTPS_PORT:-443}:4443", "127.0.0.1:${HTTP_PORT:-80}:8080"]

  node2:
    <<: *node
    hostname: node2
    environment:
      <<: *node-settings
      SLAPSTACK_TOKEN_FILE: /tokens/node2
      SLAPSTACK_ADDRESS: 10.77.0.121-10.77.0.139
    networks: { cluster: { ipv4_address: 10.77.0.120 } }
    volumes: ["node2:/var/lib/slapstack-node", "trust:/trust:ro", "tokens:/tokens:ro"]

  node3:
    <<: *node
    hostname: node3
    environment:
      <<: *node-settings
      SLAPSTACK_TOKEN_FILE: /tokens/node3
      SLAPSTACK_ADDRESS: 10.77.0.141-10.77.0.159
    networks: { cluster: { ipv4_address: 10.77.0.140 } }
    volumes: ["node3:/var/lib/slapstack-node", "trust:/trust:ro", "tokens:/tokens:ro"]

networks:
  cluster:
    ipam:
      # Other containers get addresses above those of the partitions.
      config: [{ subnet: 10.77.0.0/24, gateway: 10.77.0.1, ip_range: 10.77.0.224/27 }]

volumes:
  ca:
  master:
  client:
  kedifa:
  pbs:
  node1:
  node2:
  node3:
  # Between containers: the CA's certificate, the master's signing requests, and tokens until they are used.
  trust:
  requests:
  tokens:
