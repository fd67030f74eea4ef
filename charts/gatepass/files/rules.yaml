groups:
  - name: gatepass
    rules:
      - alert: GatepassNoLeader
        expr: absent(gatepass_operator_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No operator leads. Changes are not applied, and access ends as leases run out.
      - alert: GatepassReconcilesFailing
        expr: >-
          sum(rate(gatepass_reconciles_total{result="failed"}[2m])) > 0
          unless sum(rate(gatepass_reconciles_total{result="applied"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The operator cannot apply its plan, so leases are not renewed. Its log says why.
      - alert: GatepassRegistryUnreachable
        expr: gatepass_registry_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pod }} cannot read Postgres, and refuses new tunnels."
      - alert: GatepassAuditBacklog
        expr: gatepass_audit_queued_records > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Postgres is slow to take the audit records of {{ $labels.pod }}."
      - alert: GatepassReloadRejected
        expr: gatepass_files_valid == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} rejected a new {{ $labels.source }}, and uses the last good one."
      - alert: GatepassAuthorityFailing
        expr: >-
          sum(rate(gatepass_authority_requests_total{status=~"5.."}[5m]))
          / sum(rate(gatepass_authority_requests_total[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The authority fails over a tenth of its requests, so agents may not start.
      - alert: GatepassResourcesStalled
        expr: gatepass_resources{reason!~"InForce|Pending|NotYetValid|Expired"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of kind {{ $labels.kind }} are {{ $labels.reason }}. Run `gatepass status`."
