# Whoever runs the service decides what of it is offered. No gateway can ask for more.
gateways: [localhost:18475]
service: agents/memory
backends:
  - name: notes
    url: http://127.0.0.1:18476
    allowPaths: ["/v1/*"]
    allowMethods: [GET]
