# Turns Aegis on. Install as /etc/falco/config.d/aegis.yaml.
plugins:
  - name: aegis
    library_path: libaegis.so
    init_config:
      # With true, Falco refuses to start unprotected.
      required: false
load_plugins: [aegis]
