apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: lazuli
resources: [controller.yaml, policy.yaml]
images:
  # Build deploy/Containerfile, push it, and name it here.
  - name: lazuli
    newName: registry.example/lazuli
    newTag: 0.3.0
