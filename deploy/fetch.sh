#!/usr/bin/env bash
# fetch.sh NAME [KUBECTL FLAGS...]
#
# Copies a run from its Kubernetes volume to runs/NAME, also after `helm uninstall`. Nothing can be
# copied from a pod that has completed, so this starts one for the purpose.
set -euo pipefail

name=${1:?give the name of the Helm release}
kubectl=(kubectl "${@:2}")
[[ ! -e runs/$name ]] || { echo "error: runs/$name exists; move it away first" >&2 && exit 2; }

annotation() {
    "${kubectl[@]}" get "pvc/$name-runs" --output "jsonpath={.metadata.annotations.rennala/$1}"
}
image=$(annotation image)
pod=$("${kubectl[@]}" create --output name --filename - <<END
apiVersion: v1
kind: Pod
metadata: { generateName: $name-fetch- }
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  securityContext: { runAsNonRoot: true, runAsUser: 1000 }
  imagePullSecrets: $(annotation image-pull-secrets)
  containers:
    - name: fetch
      image: "$image"
      imagePullPolicy: IfNotPresent
      command: [sleep, 1d]
      volumeMounts: [{ name: runs, mountPath: /runs, readOnly: true }]
  volumes: [{ name: runs, persistentVolumeClaim: { claimName: $name-runs } }]
END
)
mkdir -p runs
partial=$(mktemp -d runs/.fetch-XXXXXX)
trap 'rm -r "$partial"; "${kubectl[@]}" delete "$pod" >/dev/null' EXIT

"${kubectl[@]}" wait --for condition=Ready --timeout 10m "$pod" >/dev/null
"${kubectl[@]}" exec "$pod" -- tar -C /runs -c "$name" | tar -C "$partial" -x --no-same-owner
mv "$partial/$name" runs/
echo "runs/$name"
