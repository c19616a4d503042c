# Alerts for the events of the Aegis plugin. Install as /etc/falco/rules.d/aegis_rules.yaml.
- required_plugin_versions:
    - name: aegis
      version: 0.1.0

# Override this to silence jobs that are known to flood. They are slowed all the same.
- macro: aegis_expected_flood
  condition: (evt.num = 0)

# No process can put this in its own fields.
- macro: aegis_small_collector
  condition: (evt.arg.data contains " cause=small_collector")

- rule: Falco too small
  desc: Falco's CPU limit is too low for work that one CPU would keep up with, and Aegis is slowing that work.
  condition: evt.type = aegis_flood and aegis_small_collector
  output: Falco is too small for this host's work, which Aegis is slowing | %evt.arg.data
  priority: NOTICE
  tags: [aegis, host, container]

- rule: System call flood
  desc: >
    A process makes system calls faster than Falco can read them, and Aegis is slowing it.
    An attacker may do this to hide in the events that would be dropped.
  condition: evt.type = aegis_flood and not aegis_small_collector and not aegis_expected_flood
  output: >
    Aegis is slowing a flood of system calls | process=%proc.name proc_exepath=%proc.exepath
    parent=%proc.pname command=%proc.cmdline user=%user.name user_uid=%user.uid flood=(%evt.arg.data)
  priority: WARNING
  tags: [aegis, host, container, mitre_defense_evasion, T1562]

- rule: System call flood ended
  desc: No process has had to be slowed for two seconds.
  condition: evt.type = aegis_flood_end and not aegis_expected_flood
  output: The flood of system calls has ended | %evt.arg.data
  priority: INFORMATIONAL
  tags: [aegis, host, container]

- rule: Falco stalled
  desc: Falco stopped reading its events, as when its output blocks. Events may have been lost.
  condition: evt.type = aegis_stall
  output: Falco stalled, and events may have been lost | %evt.arg.data
  priority: ERROR
  tags: [aegis, host]

- rule: Aegis protection lost
  desc: A flood can now make Falco drop events, or is doing so.
  condition: evt.type = aegis_unprotected
  output: Falco is not protected from floods | %evt.arg.data
  priority: ERROR
  tags: [aegis, host]

- rule: Aegis protection restored
  desc: A flood can no longer make Falco drop events.
  condition: evt.type = aegis_protected
  output: Falco is protected from floods again | %evt.arg.data
  priority: NOTICE
  tags: [aegis, host]
