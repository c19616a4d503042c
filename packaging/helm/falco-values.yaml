# Values for Falco's own chart, which load the Aegis plugin and its rules. Put your image in below.
# Helm replaces a list, so merge these with any of the same lists that you set.
extra:
  initContainers:
    - name: aegis-plugin
      image: aegis:0.1.0
      command: [cp, /usr/share/falco/plugins/libaegis.so, /usr/share/aegis/falco/aegis_rules.yaml, /opt/aegis/]
      volumeMounts:
        - { name: aegis-plugin, mountPath: /opt/aegis }
mounts:
  volumes:
    - { name: aegis-plugin, emptyDir: {} }
    - { name: aegis-socket, hostPath: { path: /run/aegis, type: DirectoryOrCreate } }
  volumeMounts:
    - { name: aegis-plugin, mountPath: /opt/aegis, readOnly: true }
    - { name: aegis-socket, mountPath: /run/aegis, readOnly: true }
falco:
  plugins:
    - name: aegis
      library_path: /opt/aegis/libaegis.so
      init_config: { required: false }
  load_plugins: [aegis]
  rules_files:
    - /etc/falco/falco_rules.yaml
    - /opt/aegis/aegis_rules.yaml
    - /etc/falco/falco_rules.local.yaml
    - /etc/falco/rules.d
