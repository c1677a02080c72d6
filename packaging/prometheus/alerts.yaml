# Alert rules for baton. Scrape every node's /metrics in a job named baton.
# A group is known by its service label; if two share a name, add what tells them apart to each `by`.
groups:
  - name: baton
    rules:
      - alert: BatonNobodyServes
        expr: >
          max by (service) (baton_active) == 0
          unless on (service) (baton_state{state=~"stopped|disabled|ignored"} == 1)
          unless on (service) (baton_group_serving == 1 and on (job, instance, service) baton_etcd_reachable == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Nobody serves {{ $labels.service }}. `baton status` says why, and what to type."
      # With every baton down there is no series to compare. The first half remembers each service for a day.
      - alert: BatonAllDown
        expr: >
          (
            max by (service) (last_over_time(baton_active[1d]))
            unless on (service) baton_active
            unless on (service) (last_over_time(baton_state{state=~"stopped|disabled|ignored"}[1d]) == 1)
          ) or absent(baton_active)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No baton answers for {{ or $labels.service \"any service\" }}. Check the hosts, then baton's log."
      - alert: BatonTwoActive
        expr: sum by (service) (baton_active) > 1
        for: 2m # nodes are scraped at different moments, so a failover can look like this briefly
        labels: {severity: critical}
        annotations:
          summary: "Several nodes serve {{ $labels.service }}. Check that they share one etcd and one etcd.prefix."
      - alert: BatonNodeDown
        expr: up{job="baton"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "baton on {{ $labels.instance }} does not answer. Check the host, then baton's log."
      - alert: BatonEtcdUnreachable
        expr: baton_etcd_reachable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd, so it cannot take {{ $labels.service }} over. Its /status has the error."
      - alert: BatonEtcdMemberDown
        expr: baton_etcd_healthy_members < baton_etcd_members
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds a member of etcd out of order, so {{ $labels.service }} can take fewer failures. `baton status` names it."
      - alert: BatonNoSpareNode
        expr: baton_spare_nodes == 0 and baton_active == 1 unless baton_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No node could take {{ $labels.service }} over. `baton status` says what hinders each."
      - alert: BatonNodeUnfit
        expr: baton_fit{as="standby"} == 0 and ignoring (as, role) baton_role{role="standby"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The standby of {{ $labels.service }} on {{ $labels.instance }} is unfit. `baton status` has the check's last words."
      - alert: BatonChecksFailing
        expr: baton_checks_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} on {{ $labels.instance }} passes only some of its health checks. `baton status` has a failed one's last words."
      - alert: BatonHostNotReady
        expr: baton_host_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not take {{ $labels.service }} over. `baton status` says what is wrong with the host."
      - alert: BatonCannotFreeze
        expr: baton_cannot_freeze == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot freeze {{ $labels.service }}, so do not stop baton there. `baton status` says why."
      - alert: BatonSettingsDiffer
        expr: max by (service) (baton_differing_settings and baton_etcd_reachable == 1) > 0
        for: 30m # a change reaches the nodes one after another
        labels: {severity: warning}
        annotations:
          summary: "The nodes of {{ $labels.service }} differ in a setting that bears on safety. `baton status` gives the key and each value."
      - alert: BatonNotProvenStopped
        expr: max by (service) (baton_unproven_nodes and baton_etcd_reachable == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An earlier holder of {{ $labels.service }} may still be running. `baton status` names it."
      - alert: BatonHookFailed
        expr: increase(baton_hook_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.hook }} of {{ $labels.service }} failed on {{ $labels.instance }}. Its output is in baton's log."
      - alert: BatonGuardDemoted
        expr: increase(baton_guard_demotions_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The guard had to demote {{ $labels.service }} on {{ $labels.instance }}, where baton died or stalled. Its log says why."
      - alert: BatonSelfFenced
        expr: increase(baton_hook_runs_total{hook="self_fence"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "self_fence of {{ $labels.service }} ran on {{ $labels.instance }}, because a demotion failed. Its output is in baton's log."
      - alert: BatonFlapping
        expr: >
          max by (service) (baton_term - baton_term offset 15m) > 3
          or max by (service) (baton_flapping and baton_etcd_reachable == 1) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} keeps moving. `baton history` says why each term ended."
      - alert: BatonLeftPaused
        expr: max by (service) (baton_paused) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} has been paused for an hour, and cannot fail over. Type `baton resume`."
