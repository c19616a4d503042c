/* A BPF program is a plain function in a native build. */
#pragma once

#define BPF_PROG(name, ...) name(__VA_ARGS__)
