#!/bin/sh
# Puts the plugin, its rules and its drop-in in a folder that Falco's pod mounts at /opt/aegis.
# Falco may start at any moment, so each file appears whole, and the drop-in last. It reloads when one changes.
set -eu
usr=$(dirname "$0")/../.. folder=$1

put() {
    cat >"$folder/new"
    cmp -s "$folder/new" "$folder/$1" && rm "$folder/new" || mv "$folder/new" "$folder/$1"
}

mkdir -p "$folder/config.d"
put libaegis.so <"$usr/share/falco/plugins/libaegis.so"
put aegis_rules.yaml <"$usr/share/aegis/falco/aegis_rules.yaml"
{
    sed 's|library_path: |&/opt/aegis/|' "$usr/share/aegis/falco/aegis.yaml"
    echo 'rules_files: [/opt/aegis/aegis_rules.yaml]'
} | put config.d/aegis.yaml
