apiVersion: 1
providers:
  - name: midaslink
    type: file
    options: {path: /etc/grafana/dashboards}
