apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: lazuli
resources: [namespace.yaml, quota.yaml, daemonset.yaml, runtimeclass.yaml, metrics.yaml]
# A change to the file gives the ConfigMap a new name, which rolls the DaemonSet.
configMapGenerator:
  - name: lazuli
    files: [config.toml]
images:
  # Build deploy/Containerfile, push it, and name it here.
  - name: lazuli
    newName: registry.example/lazuli
    newTag: 0.3.0
