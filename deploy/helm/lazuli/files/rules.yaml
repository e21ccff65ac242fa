groups:
  - name: lazuli
    rules:
      - alert: LazuliDown
        expr: up{job="lazuli-metrics"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon on {{ $labels.instance }} does not answer.
          description: The node's condition LazuliReady and its pod's log say why.
      - alert: LazuliReadsFail
        expr: increase(lazuli_failed_reads_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Containers on {{ $labels.instance }} have got I/O errors.
          description: The events ReadFailed name the pods and the cause.
      - alert: LazuliLostMounts
        expr: lazuli_lost_mounts > 0
        labels: {severity: critical}
        annotations:
          summary: The daemon on {{ $labels.instance }} has lost mounts that containers use.
          description: Restart the pods of the images that `lazuli status` lists.
      - alert: LazuliFalseIndex
        expr: lazuli_index_mismatches_total > 0
        labels: {severity: critical}
        annotations:
          summary: A layer on {{ $labels.instance }} does not match its index.
          description: "`lazuli ls` marks its images."
      - alert: LazuliRegistryFails
        expr: rate(lazuli_retries_total[5m]) / rate(lazuli_registry_requests_total[5m]) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most requests from {{ $labels.instance }} to its registries fail.
          description: Containers whose images are not fully cached may hang. The pod's log has the cause.
      - alert: LazuliCacheFull
        expr: increase(lazuli_background_no_room_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} has no room for the rest of its running images.
          description: Their containers go on needing the registry. The events CacheFull name the pods.
      - alert: LazuliWatcherDown
        expr: up{job="lazuli-watch"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The watcher does not answer, so new images are not lazy.
          description: See the log of the Deployment lazuli-watch.
      - alert: LazuliIndexingFails
        expr: lazuli_watch_failing_images > 0 or increase(lazuli_watch_polls_total{result="failed"}[10m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The watcher cannot list a repository, or cannot index an image.
          description: See the log of the Deployment lazuli-watch.
