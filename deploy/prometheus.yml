global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ssqp
    authorization:
      credentials_file: /tmp/ssqp-token
    static_configs:
      - targets: ["service:8080"]
