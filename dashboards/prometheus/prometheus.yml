# Scrapes one node on this machine. Add a target for each further node.
global:
  scrape_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: attest
    static_configs:
      - targets: ["127.0.0.1:7340"]
