# Made from the Helm chart by deploy/kubernetes/render.
# GKE admits pods of these classes only in a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: lazuli
  labels:
    app.kubernetes.io/name: lazuli
spec:
  hard: {pods: "100000"}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
