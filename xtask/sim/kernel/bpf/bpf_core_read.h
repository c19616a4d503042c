/* CO-RE, for a native build. The simulated kernel's types are those that the BPF programs declare. */
#pragma once

#define preserve_access_index annotate("")

#define bpf_core_field_exists(...) 1
#define bpf_core_enum_value_exists(type, name) 1
#define bpf_core_enum_value(type, name) (name)

#define THIRD(a, b, c, ...) c
#define SIXTH(a, b, c, d, e, f, ...) f

/* A cgroup's ancestors follow it. The form with no type is used only where the simulator never goes. */
#define OFFSET_IN(type, field) \
	(__builtin_types_compatible_p(type, struct cgroup___from_6_1) ? sizeof(struct cgroup) : __builtin_offsetof(type, field))
#define OFFSET_OF(field) (__builtin_trap(), 0)
#define bpf_core_field_offset(...) THIRD(__VA_ARGS__, OFFSET_IN, OFFSET_OF)(__VA_ARGS__)

#define READ_1(from, a) ((from) ? (from)->a : (typeof((from)->a))0)
#define READ_2(from, a, b) READ_1(READ_1(from, a), b)
#define READ_3(from, a, b, c) READ_1(READ_2(from, a, b), c)
#define READ_4(from, a, b, c, d) READ_1(READ_3(from, a, b, c), d)
#define BPF_CORE_READ(...) SIXTH(__VA_ARGS__, READ_4, READ_3, READ_2, READ_1)(__VA_ARGS__)
#define BPF_CORE_READ_STR_INTO(...)
