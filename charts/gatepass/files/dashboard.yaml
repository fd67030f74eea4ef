# A Grafana dashboard. The chart turns it into JSON.
uid: gatepass
title: Gatepass
schemaVersion: 39
refresh: 30s
time: {from: now-3h, to: now}
templating:
  list:
    - {name: datasource, label: Data source, type: datasource, query: prometheus}
panels:
  - id: 1
    title: Requests for a tunnel
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 0, "y": 0, w: 8, h: 8}
    fieldConfig: {defaults: {unit: reqps, min: 0}}
    targets:
      - refId: A
        expr: sum by (decision) (rate(gatepass_decisions_total[$__rate_interval]))
        legendFormat: "{{decision}}"
  - id: 2
    title: Denials
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 8, "y": 0, w: 8, h: 8}
    fieldConfig: {defaults: {unit: reqps, min: 0}}
    targets:
      - refId: A
        expr: sum by (reason) (rate(gatepass_decisions_total{decision="deny"}[$__rate_interval])) > 0
        legendFormat: "{{reason}}"
  - id: 3
    title: Time to open a tunnel
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 16, "y": 0, w: 8, h: 8}
    fieldConfig: {defaults: {unit: s, min: 0}}
    targets:
      - refId: A
        expr: histogram_quantile(0.5, sum by (le) (rate(gatepass_tunnel_open_seconds_bucket[$__rate_interval])))
        legendFormat: "median"
      - refId: B
        expr: histogram_quantile(0.99, sum by (le) (rate(gatepass_tunnel_open_seconds_bucket[$__rate_interval])))
        legendFormat: "99th percentile"
  - id: 4
    title: Open now
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 0, "y": 8, w: 8, h: 8}
    fieldConfig: {defaults: {unit: short, min: 0}}
    targets:
      - refId: A
        expr: sum(gatepass_tunnels_open)
        legendFormat: "tunnels"
      - refId: B
        expr: sum(gatepass_connections_open)
        legendFormat: "connections"
  - id: 5
    title: Traffic
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 8, "y": 8, w: 8, h: 8}
    fieldConfig: {defaults: {unit: Bps, min: 0}}
    targets:
      - refId: A
        expr: sum by (direction) (rate(gatepass_tunnel_bytes_total[$__rate_interval]))
        legendFormat: "{{direction}}"
  - id: 6
    title: Tunnels closed
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 16, "y": 8, w: 8, h: 8}
    fieldConfig: {defaults: {unit: ops, min: 0}}
    targets:
      - refId: A
        expr: sum by (reason) (rate(gatepass_tunnels_closed_total[$__rate_interval]))
        legendFormat: "{{reason}}"
  - id: 7
    title: Gateway pods by bundle
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 0, "y": 16, w: 8, h: 8}
    fieldConfig: {defaults: {unit: short, min: 0}}
    targets:
      - refId: A
        expr: count by (revision) (gatepass_bundle_info)
        legendFormat: "{{revision}}"
  - id: 8
    title: Registry reachable
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 8, "y": 16, w: 8, h: 8}
    fieldConfig: {defaults: {unit: bool_yes_no, min: 0}}
    targets:
      - refId: A
        expr: gatepass_registry_up
        legendFormat: "{{pod}}"
  - id: 9
    title: Audit records not yet stored
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 16, "y": 16, w: 8, h: 8}
    fieldConfig: {defaults: {unit: short, min: 0}}
    targets:
      - refId: A
        expr: gatepass_audit_queued_records
        legendFormat: "{{pod}}"
  - id: 10
    title: Resources
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 0, "y": 24, w: 8, h: 8}
    fieldConfig: {defaults: {unit: short, min: 0}}
    targets:
      - refId: A
        expr: sum by (kind, reason) (gatepass_resources) > 0
        legendFormat: "{{kind}} {{reason}}"
  - id: 11
    title: Passes of the operator
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 8, "y": 24, w: 8, h: 8}
    fieldConfig: {defaults: {unit: ops, min: 0}}
    targets:
      - refId: A
        expr: sum by (result) (rate(gatepass_reconciles_total[$__rate_interval]))
        legendFormat: "{{result}}"
  - id: 12
    title: Admission and enrolment
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 16, "y": 24, w: 8, h: 8}
    fieldConfig: {defaults: {unit: reqps, min: 0}}
    targets:
      - refId: A
        expr: sum by (webhook, allowed) (rate(gatepass_admissions_total[$__rate_interval]))
        legendFormat: "{{webhook}} allowed={{allowed}}"
      - refId: B
        expr: sum by (route, status) (rate(gatepass_authority_requests_total[$__rate_interval]))
        legendFormat: "{{route}} {{status}}"
  - id: 13
    title: Connectors
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 0, "y": 32, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short, min: 0}}
    targets:
      - refId: A
        expr: sum by (pod) (gatepass_connectors)
        legendFormat: "{{pod}}"
  - id: 14
    title: Streams to connectors
    type: timeseries
    datasource: {type: prometheus, uid: "${datasource}"}
    gridPos: {x: 12, "y": 32, w: 12, h: 8}
    fieldConfig: {defaults: {unit: ops, min: 0}}
    targets:
      - refId: A
        expr: sum by (route) (rate(gatepass_connector_opens_total[$__rate_interval]))
        legendFormat: "{{route}}"
