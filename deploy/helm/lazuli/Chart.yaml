apiVersion: v2
name: lazuli
description: Starts containers before their images are downloaded
type: application
version: 0.3.0
appVersion: 0.3.0
# The policy that confines the controller needs this.
kubeVersion: ">=1.30.0-0"
