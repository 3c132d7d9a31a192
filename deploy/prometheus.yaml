# Prometheus for deploy/compose-login.yaml. Run it on the same network, with both files in one folder:
#
#   prometheus --config.file prometheus.yaml

global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [prometheus-alerts.yaml]

scrape_configs:
  - job_name: jarkeeper
    static_configs:
      - targets: ["wiki:9128"]
