# Alerts for attest nodes. docs/monitoring.md says what to do about each.
groups:
  - name: attest
    rules:
      # Some packages never reproduce, so it is a rise in disputes that is news.
      - alert: AttestDispute
        expr: attest_outputs{status="disputed"} - min_over_time(attest_outputs{status="disputed"}[1h]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "New disputed outputs at {{ $labels.instance }}: {{ $value }}"
          description: Trusted builders got different results. The node's /disputes page shows where each begins.

      - alert: AttestContradiction
        expr: attest_contradicted_paths > 0
        labels:
          severity: critical
        annotations:
          summary: "Paths in a cache that builds contradict, at {{ $labels.instance }}: {{ $value }}"
          description: Two builds agree with each other and not with the cache. Find them with `attest status`, then run `attest diff PATH`.

      - alert: AttestEvaluationDispute
        expr: attest_disputed_evaluations - min_over_time(attest_disputed_evaluations[1h]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "New disputed flake attributes at {{ $labels.instance }}: {{ $value }}"
          description: Trusted builders evaluated them differently. The node's /disputes page shows their votes.

      - alert: AttestEquivocation
        expr: attest_signers{standing="convicted"} > 0
        labels:
          severity: critical
        annotations:
          summary: "A signer that {{ $labels.instance }} follows signed two histories"
          description: Its votes are void. Find it with `attest status`, then run `attest trust remove KEY`.

      # A builder that trusts nobody has no use for a quorum.
      - alert: AttestQuorumUnreachable
        expr: >-
          attest_unreachable_rules > 0
          and sum without (standing) (attest_signers{standing!="following"}) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Too few operators can vote for {{ $labels.instance }} to accept new outputs"
          description: See `attest status`, then trust another operator or lower the quorum.

      # Measured against the other operators, so that a quiet week wakes nobody.
      - alert: AttestSignerSilent
        expr: >-
          max without (operator) (attest_last_entry_timestamp_seconds)
          - ignoring (operator) group_right attest_last_entry_timestamp_seconds > 86400
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.operator }} is over a day behind the other operators at {{ $labels.instance }}"
          description: Its builder is down, out of reach, or not being asked to build.

      - alert: AttestFallingBehind
        expr: attest_sync_lag_entries > 0 and deriv(attest_sync_lag_entries[10m]) >= 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lacks entries that its peers have, and is not catching up"
          description: It may be missing a retraction. See `attest status`.

      # A long catch-up sets a log aside too, and nothing is served on its votes meanwhile.
      - alert: AttestLogSetAside
        expr: attest_log_set_aside == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "The votes of {{ $labels.signer }} are set aside at {{ $labels.instance }}"
          description: Its log lacks its end, or is older than `max_age`. See `attest status`.

      # A node that needs only its own builds and caches has no use for a peer.
      - alert: AttestNoPeers
        expr: attest_peers == 0 unless attest_self_sufficient == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has no peers"
          description: It hears of no new votes or retractions. `attest status` says why each peer is away.

      - alert: AttestDatabaseUnwritable
        expr: attest_database_unwritable == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot write to its database"
          description: Free some space, then restart the node.

      - alert: AttestDown
        expr: up{job="attest"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Nix installs nothing from it until it is running again.
