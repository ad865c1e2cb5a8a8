# Example alert rules for Prometheus. Scrape /metrics at each box's admin address, as the job "tollgate".
groups:
  - name: tollgate
    rules:
      - alert: TollgateDown
        expr: up{job="tollgate"} == 0 or tollgate_ready == 0
        for: 2m
        annotations:
          summary: Agents are not being served. Run `tollgate status` on the box.
      - alert: TollgateLinkDown
        expr: tollgate_upstream_up == 0
        for: 15m
        annotations:
          summary: Readings are queueing on the box. Run `tollgate doctor`.
      - alert: TollgateSpoolFillingUp
        expr: predict_linear(tollgate_spool_bytes[1h], 12 * 3600) > tollgate_spool_max_bytes
        for: 15m
        annotations:
          summary: The spool will be full within 12 hours, and agents will then get 503.
      - alert: TollgateQueueHeld
        expr: tollgate_spool_held_queues > 0
        for: 5m
        annotations:
          summary: The cloud keeps turning queued readings down. `tollgate status` gives its answer.
      - alert: TollgateSlowDrain
        expr: tollgate_spool_drain_seconds > 6 * 3600
        for: 30m
        annotations:
          summary: The backlog needs another {{ $value | humanizeDuration }}. Consider `compress`, or a higher `drain_rate`.
      - alert: TollgateDeadLetters
        expr: tollgate_spool_requests{state="dead"} > 0
        annotations:
          summary: The cloud refused queued readings. Run `tollgate spool list --dead`.
      - alert: TollgateOutOfSync
        expr: tollgate_sync_age_seconds > 3600
        annotations:
          summary: Revocations are not reaching the box. Run `tollgate doctor`.
      - alert: TollgateSilentAgents
        expr: tollgate_silent_agents > 0
        for: 5m
        annotations:
          summary: An agent has gone quiet. The status page names it.
      - alert: TollgateCertificateExpiring
        expr: tollgate_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: Agents will not be able to connect. Run `tollgate certs renew`.
  # For a fleet, scrape the store's /metrics with the operator's token.
  - name: tollgate-fleet
    rules:
      - alert: TollgateBoxOffline
        expr: tollgate_box_online == 0
        for: 10m
        annotations:
          summary: "{{ $labels.box }} has stopped calling. Check its power and its link."
      - alert: TollgateBoxFault
        expr: tollgate_box_faults > 0
        for: 15m
        annotations:
          summary: "Run `tollgate gateways show {{ $labels.box }}`."
      - alert: TollgateMirrorFault
        expr: tollgate_mirror_fault == 1
        annotations:
          summary: Keys no longer follow the vendor's database. Run `tollgate status` on the store's host.
