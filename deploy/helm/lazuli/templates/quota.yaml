# GKE admits pods of these classes only in a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata:
  {{- include "lazuli.metadata" (list "lazuli" "lazuli" .) | nindent 2 }}
spec:
  hard: {pods: "100000"}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
