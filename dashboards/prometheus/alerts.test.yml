# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml
tests:
  - name: a new dispute alerts for an hour, and old ones do not
    interval: 1m
    input_series:
      - series: attest_outputs{instance="new", status="disputed"}
        values: 3x10 5x90
      - series: attest_outputs{instance="old", status="disputed"}
        values: 7x100
      - series: attest_outputs{instance="old", status="accepted"}
        values: 0+1x100
    alert_rule_test:
      - alertname: AttestDispute
        eval_time: 12m
        exp_alerts: []
      - alertname: AttestDispute
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: new, status: disputed}
            exp_annotations:
              summary: "New disputed outputs at new: 2"
              description: Trusted builders got different results. The node's /disputes page shows where each begins.
      - alertname: AttestDispute
        eval_time: 80m
        exp_alerts: []

  - name: a contradiction alerts at once, for as long as it lasts
    interval: 1m
    input_series:
      - series: attest_contradicted_paths{instance="a"}
        values: 0 0 1 1 0
    alert_rule_test:
      - alertname: AttestContradiction
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "Paths in a cache that builds contradict, at a: 1"
              description: Two builds agree with each other and not with the cache. Find them with `attest status`, then run `attest diff PATH`.
      - alertname: AttestContradiction
        eval_time: 4m
        exp_alerts: []

  - name: a node that needs only itself and caches misses no peer
    interval: 1m
    input_series:
      - series: attest_peers{instance="alone"}
        values: 0x30
      - series: attest_self_sufficient{instance="alone"}
        values: 1x30
    alert_rule_test:
      - alertname: AttestNoPeers
        eval_time: 20m
        exp_alerts: []

  - name: a log that stays set aside alerts, and a short catch-up does not
    interval: 1m
    input_series:
      - series: attest_log_set_aside{instance="a", signer="stuck"}
        values: 1x40
      - series: attest_log_set_aside{instance="a", signer="quick"}
        values: 0x30 1x10
    alert_rule_test:
      - alertname: AttestLogSetAside
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, signer: stuck}
            exp_annotations:
              summary: The votes of stuck are set aside at a
              description: Its log lacks its end, or is older than `max_age`. See `attest status`.

  - name: a newly disputed evaluation alerts
    interval: 1m
    input_series:
      - series: attest_disputed_evaluations{instance="new"}
        values: 0x10 1x20
      - series: attest_disputed_evaluations{instance="old"}
        values: 7x30
    alert_rule_test:
      - alertname: AttestEvaluationDispute
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: new}
            exp_annotations:
              summary: "New disputed flake attributes at new: 1"
              description: Trusted builders evaluated them differently. The node's /disputes page shows their votes.

  - name: a conviction alerts at once, until the key is removed
    interval: 1m
    input_series:
      - series: attest_signers{instance="a", standing="convicted"}
        values: 0 0 1 1 0
      - series: attest_signers{instance="a", standing="voting"}
        values: 3 3 2 2 2
    alert_rule_test:
      - alertname: AttestEquivocation
        eval_time: 1m
        exp_alerts: []
      - alertname: AttestEquivocation
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, standing: convicted}
            exp_annotations:
              summary: "A signer that a follows signed two histories"
              description: Its votes are void. Find it with `attest status`, then run `attest trust remove KEY`.
      - alertname: AttestEquivocation
        eval_time: 4m
        exp_alerts: []

  - name: an unreachable quorum alerts, but not at a builder that trusts nobody
    interval: 1m
    input_series:
      - series: attest_unreachable_rules{instance="user"}
        values: 0x5 1x10
      - series: attest_signers{instance="user", standing="voting"}
        values: 2x5 1x10
      - series: attest_unreachable_rules{instance="builder"}
        values: 1x16
      - series: attest_signers{instance="builder", standing="voting"}
        values: 0x16
      - series: attest_signers{instance="builder", standing="following"}
        values: 1x16
    alert_rule_test:
      - alertname: AttestQuorumUnreachable
        eval_time: 8m
        exp_alerts: []
      - alertname: AttestQuorumUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: user}
            exp_annotations:
              summary: "Too few operators can vote for user to accept new outputs"
              description: See `attest status`, then trust another operator or lower the quorum.

  - name: an operator is silent only while others are not
    interval: 1m
    input_series:
      - series: attest_last_entry_timestamp_seconds{instance="busy", operator="alice"}
        values: 200000+60x90
      - series: attest_last_entry_timestamp_seconds{instance="busy", operator="bob"}
        values: 100000x90
      - series: attest_last_entry_timestamp_seconds{instance="quiet", operator="alice"}
        values: 1000x90
      - series: attest_last_entry_timestamp_seconds{instance="quiet", operator="bob"}
        values: 900x90
    alert_rule_test:
      - alertname: AttestSignerSilent
        eval_time: 30m
        exp_alerts: []
      - alertname: AttestSignerSilent
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: busy, operator: bob}
            exp_annotations:
              summary: "bob is over a day behind the other operators at busy"
              description: Its builder is down, out of reach, or not being asked to build.

  - name: a lag alerts unless it shrinks
    interval: 1m
    input_series:
      - series: attest_sync_lag_entries{instance="stuck"}
        values: 40x30
      - series: attest_sync_lag_entries{instance="fresh"}
        values: 90000-1000x30
      - series: attest_sync_lag_entries{instance="level"}
        values: 0x30
    alert_rule_test:
      - alertname: AttestFallingBehind
        eval_time: 10m
        exp_alerts: []
      - alertname: AttestFallingBehind
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: stuck}
            exp_annotations:
              summary: "stuck lacks entries that its peers have, and is not catching up"
              description: It may be missing a retraction. See `attest status`.

  - name: a node alone alerts, and a short break does not
    interval: 1m
    input_series:
      - series: attest_peers{instance="alone"}
        values: 0x20
      - series: attest_peers{instance="flaky"}
        values: 0x9 1 0x9
    alert_rule_test:
      - alertname: AttestNoPeers
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: alone}
            exp_annotations:
              summary: "alone has no peers"
              description: It hears of no new votes or retractions. `attest status` says why each peer is away.

  - name: a failed write alerts at once
    interval: 1m
    input_series:
      - series: attest_database_unwritable{instance="a"}
        values: 0 1
    alert_rule_test:
      - alertname: AttestDatabaseUnwritable
        eval_time: 0m
        exp_alerts: []
      - alertname: AttestDatabaseUnwritable
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a cannot write to its database"
              description: Free some space, then restart the node.

  - name: a node that is down alerts, and other jobs do not
    interval: 1m
    input_series:
      - series: up{instance="a", job="attest"}
        values: 1 0x10
      - series: up{instance="b", job="other"}
        values: 0x11
    alert_rule_test:
      - alertname: AttestDown
        eval_time: 3m
        exp_alerts: []
      - alertname: AttestDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: attest}
            exp_annotations:
              summary: "a does not answer"
              description: Nix installs nothing from it until it is running again.
