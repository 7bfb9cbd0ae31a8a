# See docs/reference/operations.md for the secrets that must exist first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - engine.yaml
  - gateway.yaml
  - executor.yaml
  - autoscaler.yaml
configMapGenerator:
  - name: headrace-config
    files: [engine.toml, gateway.toml, executor.toml]
# Set newName to where you pushed each image.
images:
  - { name: headrace, newTag: 0.1.1 }
  - { name: headrace-executor, newTag: 0.1.1 }
