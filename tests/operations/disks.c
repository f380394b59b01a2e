// Preloaded into nodes by disks.rs, which controls the folder D through files beside it.
//
// D.stall    While it exists, a sync waits if the file's name ends with what D.stall holds.
// D.waiting  Is made to show that a sync waits.
// D.fail     The next sync of a log segment removes it, and fails.
// D.journal  If it exists, it gets a line for each write and sync.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

struct place {
    char folder[PATH_MAX];
    const char *name;
    char marker[PATH_MAX + 16];
};

static void locate(int file, struct place *place) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    memset(place->folder, 0, sizeof place->folder);
    char *slash = readlink(link, place->folder, PATH_MAX - 1) > 0 ? strrchr(place->folder, '/') : 0;
    place->name = slash ? slash + 1 : "";
    if (slash) *slash = 0;
}

static const char *marker(struct place *place, const char *kind) {
    snprintf(place->marker, sizeof place->marker, "%s.%s", place->folder, kind);
    return place->marker;
}

static void note(struct place *place, const char *event, long long offset, size_t count) {
    int journal = open(marker(place, "journal"), O_WRONLY | O_APPEND | O_CLOEXEC);
    if (journal < 0) return;
    dprintf(journal, "%s %s %lld %zu\n", event, place->name, offset, count);
    close(journal);
}

static int is_stalled(struct place *place) {
    char suffix[NAME_MAX] = {0};
    int stall = open(marker(place, "stall"), O_RDONLY | O_CLOEXEC);
    if (stall < 0) return 0;
    size_t length = read(stall, suffix, sizeof suffix - 1), name = strlen(place->name);
    close(stall);
    return length <= name && strcmp(place->name + name - length, suffix) == 0;
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    struct place place;
    locate(file, &place);
    note(&place, "write", offset, count);
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

int fdatasync(int file) {
    struct place place;
    locate(file, &place);
    while (is_stalled(&place)) {
        close(creat(marker(&place, "waiting"), 0600));
        usleep(20000);
    }
    if (strncmp(place.name, "wal-", 4) == 0 && unlink(marker(&place, "fail")) == 0) {
        note(&place, "failure", 0, 0);
        errno = EIO;
        return -1;
    }
    note(&place, "sync", 0, 0);
    return syscall(SYS_fdatasync, file);
}
