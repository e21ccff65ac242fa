# Made from the Helm chart by deploy/kubernetes/render.
# RBAC can only allow all changes to a node, or none. This leaves each of Lazuli's two service accounts the one it needs.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: lazuli-nodes
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [nodes]}
  matchConditions:
    - name: is-lazuli
      expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:lazuli-(controller|uninstall)$')
  variables:
    - name: taints
      expression: >-
        request.userInfo.username.endsWith(':lazuli-controller') ?
        ['lazuli.io/not-ready', 'startup-taint.cluster-autoscaler.kubernetes.io/lazuli'] : ['']
    - name: annotation
      expression: "request.userInfo.username.endsWith(':lazuli-uninstall') ? 'lazuli.io/uninstall' : ''"
    - name: newAnnotations
      expression: object.metadata.?annotations.orValue({})
    - name: oldAnnotations
      expression: oldObject.metadata.?annotations.orValue({})
  validations:
    - message: only Lazuli's controller may change a taint, and only Lazuli's own with the effect NoSchedule
      expression: >-
        object.spec.?taints.orValue([]).filter(t, !(t.key in variables.taints) || t.effect != 'NoSchedule') ==
        oldObject.spec.?taints.orValue([]).filter(t, !(t.key in variables.taints)) ||
        object.spec.?taints == oldObject.spec.?taints
    - message: only Lazuli's uninstaller may change an annotation, and only lazuli.io/uninstall
      expression: >-
        [variables.newAnnotations, variables.oldAnnotations].all(list, list.all(key,
        key == variables.annotation || variables.newAnnotations[?key] == variables.oldAnnotations[?key]))
    - message: Lazuli may change nothing else of a node
      expression: >-
        object.metadata.?labels == oldObject.metadata.?labels &&
        object.metadata.?finalizers == oldObject.metadata.?finalizers &&
        object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences &&
        object.spec.?unschedulable == oldObject.spec.?unschedulable &&
        object.spec.?podCIDRs == oldObject.spec.?podCIDRs &&
        object.spec.?providerID == oldObject.spec.?providerID &&
        object.spec.?configSource == oldObject.spec.?configSource
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: lazuli-nodes
spec:
  policyName: lazuli-nodes
  validationActions: [Deny]
