# Values for Falco's own chart, for Falco 0.41 or later. It loads the Aegis plugin and its rules if Aegis's pod has
# left them on the node, and otherwise starts without them.
# Helm replaces a list, so merge these with any of the same lists that you set.
mounts:
  volumes:
    - { name: aegis-plugin, hostPath: { path: /var/lib/aegis/falco, type: DirectoryOrCreate } }
    - { name: aegis-socket, hostPath: { path: /run/aegis, type: DirectoryOrCreate } }
  volumeMounts:
    - { name: aegis-plugin, mountPath: /opt/aegis, readOnly: true }
    - { name: aegis-socket, mountPath: /run/aegis, readOnly: true }
falco:
  config_files:
    - /etc/falco/config.d
    - /opt/aegis/config.d
