# An address for each server. The paths of a bonded client come from different addresses, and must
# all reach one process, so no Service here has more than one pod to choose from.
#
# publishNotReadyAddresses: a failed probe must not cut off sessions that no other pod can take.
# externalTrafficPolicy: packets go straight to the pod's node, and keep the client's address.
---
apiVersion: v1
kind: Service
metadata:
  name: midaslink-0
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: midaslink-0}
  ports:
    - {name: tunnel, port: 9000, targetPort: tunnel, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: midaslink-1
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: midaslink-1}
  ports:
    - {name: tunnel, port: 9000, targetPort: tunnel, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: midaslink-2
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: midaslink-2}
  ports:
    - {name: tunnel, port: 9000, targetPort: tunnel, protocol: UDP}
