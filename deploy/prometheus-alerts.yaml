groups:
  - name: jarkeeper
    rules:
      - alert: JarkeeperLoginFailing
        expr: jarkeeper_failing_accounts > 0
        # A login that failed in a short outage of the site has worked by then.
        for: 5m
        annotations:
          summary: "{{ $value }} account(s) cannot log in. jarkeeper's log says why."

      # The alert above is silent while jarkeeper or its store is away.
      - alert: JarkeeperUnavailable
        expr: up{job="jarkeeper"} unless on (job, instance) jarkeeper_failing_accounts
        for: 5m
        annotations:
          summary: jarkeeper, or the store of its jars, does not answer.
