# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a healthy group, a stopped one and a paused holder with no baton raise nothing
    interval: 1m
    input_series:
      - {series: 'baton_active{service="db",instance="a"}', values: 1x20}
      - {series: 'baton_active{service="db",instance="b"}', values: 0x20}
      - {series: 'baton_spare_nodes{service="db",instance="a"}', values: 1x20}
      - {series: 'baton_term{service="db",instance="a"}', values: 7x16 8x3}
      - {series: 'baton_fit{service="db",instance="a",as="standby"}', values: 0x20}
      - {series: 'baton_role{service="db",instance="a",role="standby"}', values: 0x20}
      - {series: 'baton_active{service="off",instance="a"}', values: 0x20}
      - {series: 'baton_state{service="off",instance="a",state="stopped"}', values: 1x20}
      - {series: 'baton_active{service="held",instance="b"}', values: 0x20}
      - {series: 'baton_group_serving{service="held",instance="b"}', values: 1x20}
      - {series: 'baton_etcd_reachable{service="held",instance="b"}', values: 1x20}
      - {series: 'baton_paused{service="held",instance="b"}', values: 1x20}
      - {series: 'baton_host_ready{service="db",instance="b"}', values: 1x17 0x2}
      - {series: 'baton_checks_failing{service="db",instance="a"}', values: 0x17 1x2}
      - {series: 'baton_cannot_freeze{service="db",instance="a"}', values: 0x19 1}
      - {series: 'baton_differing_settings{service="held",instance="b"}', values: 1x20}
      # What a node last heard, before it lost etcd.
      - {series: 'baton_flapping{service="db",instance="c"}', values: 1x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 20m, exp_samples: []}

  - name: each fault raises its alert
    interval: 1m
    input_series:
      # Its last view, from before etcd went away, still shows an active node.
      - {series: 'baton_active{service="down",instance="a"}', values: 0x70}
      - {series: 'baton_group_serving{service="down",instance="a"}', values: 1x70}
      - {series: 'baton_etcd_reachable{service="down",instance="a"}', values: 0x70}
      - {series: 'baton_active{service="split",instance="a"}', values: 1x70}
      - {series: 'baton_active{service="split",instance="b"}', values: 1x70}
      - {series: 'up{job="baton",instance="c"}', values: 0x70}
      - {series: 'baton_active{service="db",instance="a"}', values: 1x70}
      - {series: 'baton_spare_nodes{service="db",instance="a"}', values: 0x70}
      - {series: 'baton_etcd_reachable{service="db",instance="a"}', values: 1x70}
      - {series: 'baton_unproven_nodes{service="db",instance="a"}', values: 1x70}
      - {series: 'baton_fit{service="db",instance="b",as="standby"}', values: 0x70}
      - {series: 'baton_role{service="db",instance="b",role="standby"}', values: 1x70}
      - {series: 'baton_hook_failures_total{service="db",instance="b",hook="become_active"}', values: 0x65 1x4}
      - {series: 'baton_term{service="db",instance="a"}', values: 1+1x70}
      - {series: 'baton_paused{service="held",instance="a"}', values: 1x70}
      - {series: 'baton_host_ready{service="db",instance="b"}', values: 0x70}
      - {series: 'baton_checks_failing{service="db",instance="a"}', values: 1x70}
      - {series: 'baton_cannot_freeze{service="db",instance="a"}', values: 1x70}
      - {series: 'baton_differing_settings{service="db",instance="a"}', values: 1x70}
      - {series: 'baton_flapping{service="slow",instance="a"}', values: 1x70}
      - {series: 'baton_etcd_reachable{service="slow",instance="a"}', values: 1x70}
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="BatonNobodyServes",service="down"}', value: 1}
          - {labels: '{alertname="BatonEtcdUnreachable",service="down"}', value: 1}
          - {labels: '{alertname="BatonTwoActive",service="split"}', value: 1}
          - {labels: '{alertname="BatonNodeDown"}', value: 1}
          - {labels: '{alertname="BatonNoSpareNode",service="db"}', value: 1}
          - {labels: '{alertname="BatonNotProvenStopped",service="db"}', value: 1}
          - {labels: '{alertname="BatonNodeUnfit",service="db"}', value: 1}
          - {labels: '{alertname="BatonHookFailed",service="db"}', value: 1}
          - {labels: '{alertname="BatonFlapping",service="db"}', value: 1}
          - {labels: '{alertname="BatonFlapping",service="slow"}', value: 1}
          - {labels: '{alertname="BatonHostNotReady",service="db"}', value: 1}
          - {labels: '{alertname="BatonChecksFailing",service="db"}', value: 1}
          - {labels: '{alertname="BatonCannotFreeze",service="db"}', value: 1}
          - {labels: '{alertname="BatonSettingsDiffer",service="db"}', value: 1}
          - {labels: '{alertname="BatonLeftPaused",service="held"}', value: 1}

  - name: a first failure counts, also one while baton was down, and so does a dead member of etcd
    interval: 1m
    input_series:
      - {series: 'baton_active{service="db",instance="a"}', values: 1x10}
      - {series: 'baton_hook_failures_total{service="db",instance="b",hook="data_changed"}', values: 0x8 1x1}
      - {series: 'baton_hook_runs_total{service="db",instance="b",hook="self_fence"}', values: 0x8 1x1}
      - {series: 'baton_hook_runs_total{service="db",instance="a",hook="become_active"}', values: 0x8 1x1}
      - {series: 'baton_guard_demotions_total{service="db",instance="b"}', values: 0x6 stale _ 1x1}
      - {series: 'baton_etcd_members{service="db",instance="a"}', values: 3x10}
      - {series: 'baton_etcd_healthy_members{service="db",instance="a"}', values: 3x6 2x3}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 6m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="BatonHookFailed"}', value: 1}
          - {labels: '{alertname="BatonSelfFenced"}', value: 1}
          - {labels: '{alertname="BatonGuardDemoted"}', value: 1}
          - {labels: '{alertname="BatonEtcdMemberDown"}', value: 1}

  - name: every baton of one service goes down, and then of all; a stopped service may go
    interval: 1m
    input_series:
      - {series: 'baton_active{service="db",instance="a"}', values: 1x5 stale}
      - {series: 'baton_active{service="db",instance="b"}', values: 0x5 stale}
      - {series: 'baton_active{service="web",instance="a"}', values: 1x15 stale}
      - {series: 'baton_active{service="old",instance="a"}', values: 0x5 stale}
      - {series: 'baton_state{service="old",instance="a",state="stopped"}', values: 1x5 stale}
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="BatonAllDown",service="db"}', value: 1}
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="BatonAllDown",service="db"}', value: 1}
          - {labels: '{alertname="BatonAllDown",service="web"}', value: 1}
          - {labels: '{alertname="BatonAllDown"}', value: 1}

  - name: no baton has ever been scraped
    input_series: []
    alert_rule_test:
      - alertname: BatonAllDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No baton answers for any service. Check the hosts, then baton's log."}
