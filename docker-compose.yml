# Four chains of sender -> injector -> receiver under the same loss, a fifth that bonds two injectors,
# and Prometheus and Grafana. Open http://127.0.0.1:3000. docs/deployment.md has the variables.
name: midaslink

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-midaslink: &midaslink
  <<: *confined
  image: midaslink:local
  pull_policy: never
  read_only: true

x-chain: &chain
  <<: *midaslink
  restart: unless-stopped
  volumes: ["keys:/keys:ro"]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:9100/healthz')"]
    interval: 5s
    timeout: 5s
    retries: 12

x-recv: &recv
  <<: *chain
  command: >-
    recv ${CARRIER:-udp}://0.0.0.0:9000 --key-file /keys/key --cert-file /keys/cert.pem
    --metrics 0.0.0.0:9100
  depends_on:
    certificate: {condition: service_completed_successfully}

services:
  key:
    <<: *midaslink
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: keygen --if-absent /keys/key
    volumes: ["keys:/keys"]

  certificate:
    <<: *midaslink
    command: >-
      keygen --if-absent --certificate /keys/cert.pem
      --name netem-a --name netem-b --name netem-c --name netem-d --name netem-e1 --name netem-e2
    volumes: ["keys:/keys"]
    depends_on:
      key: {condition: service_completed_successfully}

  recv-a: *recv
  netem-a:
    <<: *chain
    command: >-
      netem --listen 0.0.0.0:9000 --forward recv-a:9000 --metrics 0.0.0.0:9100
      --reverse '${REVERSE:-delay 80ms}' '${NETEM:-delay 80ms loss fritchman 7 0.5% 90% 1% seed 1}'
    depends_on:
      recv-a: {condition: service_healthy}
  send-a:
    <<: *chain
    command: >-
      send ${CARRIER:-udp}://netem-a:9000 --code '${CODE_A:-none}'
      --interval ${INTERVAL:-10ms} --size ${SIZE:-600}
      --key-file /keys/key --ca-file /keys/cert.pem --metrics 0.0.0.0:9100
    depends_on:
      netem-a: {condition: service_healthy}

  recv-b: *recv
  netem-b:
    <<: *chain
    command: >-
      netem --listen 0.0.0.0:9000 --forward recv-b:9000 --metrics 0.0.0.0:9100
      --reverse '${REVERSE:-delay 80ms}' '${NETEM:-delay 80ms loss fritchman 7 0.5% 90% 1% seed 1}'
    depends_on:
      recv-b: {condition: service_healthy}
  send-b:
    <<: *chain
    command: >-
      send ${CARRIER:-udp}://netem-b:9000 --code '${CODE_B:-smds:k=12,n=23,T=12}'
      --interval ${INTERVAL:-10ms} --size ${SIZE:-600}
      --key-file /keys/key --ca-file /keys/cert.pem --metrics 0.0.0.0:9100
    depends_on:
      netem-b: {condition: service_healthy}

  recv-c: *recv
  netem-c:
    <<: *chain
    command: >-
      netem --listen 0.0.0.0:9000 --forward recv-c:9000 --metrics 0.0.0.0:9100
      --reverse '${REVERSE:-delay 80ms}' '${NETEM:-delay 80ms loss fritchman 7 0.5% 90% 1% seed 1}'
    depends_on:
      recv-c: {condition: service_healthy}
  send-c:
    <<: *chain
    command: >-
      send ${CARRIER:-udp}://netem-c:9000 --code '${CODE_C:-midas:N=2,B=9,T=12}'
      --interval ${INTERVAL:-10ms} --size ${SIZE:-600}
      --key-file /keys/key --ca-file /keys/cert.pem --metrics 0.0.0.0:9100
    depends_on:
      netem-c: {condition: service_healthy}

  recv-d: *recv
  netem-d:
    <<: *chain
    command: >-
      netem --listen 0.0.0.0:9000 --forward recv-d:9000 --metrics 0.0.0.0:9100
      --reverse '${REVERSE:-delay 80ms}' '${NETEM:-delay 80ms loss fritchman 7 0.5% 90% 1% seed 1}'
    depends_on:
      recv-d: {condition: service_healthy}
  send-d:
    <<: *chain
    command: >-
      send ${CARRIER:-udp}://netem-d:9000 --code '${CODE_D:-elastic:deadline=140ms}'
      --interval ${INTERVAL:-10ms} --size ${SIZE:-600}
      --key-file /keys/key --ca-file /keys/cert.pem --metrics 0.0.0.0:9100
    depends_on:
      netem-d: {condition: service_healthy}

  recv-e: *recv
  netem-e1:
    <<: *chain
    command: >-
      netem --listen 0.0.0.0:9000 --forward recv-e:9000 --metrics 0.0.0.0:9100
      --reverse '${REVERSE_E1:-delay 20ms outage 3s every 20s}'
      '${NETEM_E1:-delay 20ms outage 3s every 20s}'
    depends_on:
      recv-e: {condition: service_healthy}
  netem-e2:
    <<: *chain
    command: >-
      netem --listen 0.0.0.0:9000 --forward recv-e:9000 --metrics 0.0.0.0:9100
      --reverse '${REVERSE_E2:-delay 35ms}' '${NETEM_E2:-delay 35ms loss 1% seed 1}'
    depends_on:
      recv-e: {condition: service_healthy}
  send-e:
    <<: *chain
    command: >-
      send ${CARRIER:-udp}://netem-e1:9000 --path ${CARRIER:-udp}://netem-e2:9000
      --code '${CODE_E:-elastic:deadline=150ms}' --interval ${INTERVAL:-10ms} --size ${SIZE:-600}
      --key-file /keys/key --ca-file /keys/cert.pem --metrics 0.0.0.0:9100
    depends_on:
      netem-e1: {condition: service_healthy}
      netem-e2: {condition: service_healthy}

  prometheus:
    <<: *confined
    image: prom/prometheus:v2.53.3
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      retries: 12

  grafana:
    <<: *confined
    image: grafana/grafana:11.4.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/midaslink.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      retries: 24
    depends_on:
      prometheus: {condition: service_healthy}

  experiment:
    <<: *midaslink
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    profiles: [experiment]
    entrypoint: [midaslink, experiment]
    command: wifi.toml
    working_dir: /experiments
    volumes: ["./experiments:/experiments"]

volumes:
  keys:
