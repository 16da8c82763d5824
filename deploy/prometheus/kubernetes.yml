# For a Prometheus inside the cluster. It finds the servers of deploy/kubernetes by DNS, and so
# needs no rights in the Kubernetes API. The second "midaslink" in the name is the namespace.
rule_files:
  - rules.yml

scrape_configs:
  - job_name: midaslink
    scrape_interval: 10s
    dns_sd_configs:
      - names: [_metrics._tcp.midaslink.midaslink.svc.cluster.local]
