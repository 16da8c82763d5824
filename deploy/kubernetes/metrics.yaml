# Names every server inside the cluster, for deploy/prometheus/kubernetes.yml to find.
apiVersion: v1
kind: Service
metadata:
  name: midaslink
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a broken server is the one to hear about
  selector: {app.kubernetes.io/name: midaslink}
  ports:
    - {name: metrics, port: 9100, targetPort: metrics, protocol: TCP}
