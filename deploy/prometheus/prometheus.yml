global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: midaslink
    static_configs:
      - targets: ["send-a:9100", "netem-a:9100", "recv-a:9100"]
      - targets: ["send-b:9100", "netem-b:9100", "recv-b:9100"]
      - targets: ["send-c:9100", "netem-c:9100", "recv-c:9100"]
      - targets: ["send-d:9100", "netem-d:9100", "recv-d:9100"]
      - targets: ["send-e:9100", "netem-e1:9100", "netem-e2:9100", "recv-e:9100"]
