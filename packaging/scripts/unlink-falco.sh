#!/bin/sh
# Takes Aegis out of Falco's config. A file of the operator's own is kept in /etc/aegis.
set -eu

for file in /etc/falco/rules.d/aegis_rules.yaml /etc/falco/config.d/aegis.yaml; do
    if [ "$(readlink "$file")" = "/usr/share/aegis/falco/${file##*/}" ]; then
        rm "$file"
    elif [ -e "$file" ]; then
        mkdir -p /etc/aegis
        mv --backup=numbered "$file" "/etc/aegis/${file##*/}.saved"
        echo "aegis: Falco cannot start with $file and no plugin, so it is now /etc/aegis/${file##*/}.saved" >&2
    fi
done
