{{- /* The text of aegis.toml. A key must come before any section, so the chart's own is first. */}}
{{- define "aegis.config" -}}
{{- $names := .Values.neverSlow.namespaces }}
{{- with $wanted := .Values.neverSlow.namespaceLabels }}
  {{- range $namespace := (lookup "v1" "Namespace" "" "").items }}
    {{- $matches := true }}
    {{- range $key, $value := $wanted }}
      {{- $labels := $namespace.metadata.labels | default dict }}
      {{- $matches = and $matches (hasKey $labels $key) (eq (get $labels $key) $value) }}
    {{- end }}
    {{- if $matches }}{{ $names = append $names $namespace.metadata.name }}{{ end }}
  {{- end }}
{{- end }}
{{- with $names }}{{ printf "never_slow_namespaces = %s\n" (uniq . | toJson) }}{{ end }}
{{- .Values.config }}
{{- end }}
