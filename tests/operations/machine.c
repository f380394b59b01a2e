// Preloaded into the command by machine.rs. Each variable gives the process one fault of a machine.
//
// DSM_TEST_CLOCK        a file with the seconds by which the wall clock is ahead
// DSM_TEST_DNS          a folder; a name is missing unless it has a file there, and then it is
//                       127.0.0.1. Each lookup adds its name to the file `lookups`. No query is sent.
// DSM_TEST_PIDFD_ERRNO  the error with which the system calls of pidfd fail

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <netdb.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    const char *path = getenv("DSM_TEST_CLOCK");
    if (result == 0 && clock == CLOCK_REALTIME && path) {
        char ahead[32] = {0};
        int file = open(path, O_RDONLY | O_CLOEXEC);
        if (file < 0 || read(file, ahead, sizeof ahead - 1) <= 0) abort();
        close(file);
        time->tv_sec += atoll(ahead);
    }
    return result;
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    const char *folder = getenv("DSM_TEST_DNS");
    if (!folder) return EAI_NONAME;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/lookups", folder);
    int lookups = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    dprintf(lookups, "%s\n", name);
    close(lookups);
    snprintf(path, sizeof path, "%s/%s", folder, name);
    if (access(path, F_OK) != 0) return EAI_NONAME;
    typeof(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    return real("127.0.0.1", service, hints, found);
}

// These calls do not go through the C library, so it takes a filter to fail them.
__attribute__((constructor)) static void fail_pidfd(void) {
    const char *error = getenv("DSM_TEST_PIDFD_ERRNO");
    if (!error) return;
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_pidfd_open, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_pidfd_send_signal, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | atoi(error)),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        abort();
}
