/* Once a file named read-only is in the working folder, no file can be opened for writing or deleted. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <unistd.h>

static int is_read_only(void) {
    if (access("read-only", F_OK) != 0) return 0;
    errno = EROFS;
    return 1;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = va_arg(rest, mode_t);
    va_end(rest);
    return (flags & O_ACCMODE) != O_RDONLY && is_read_only() ? -1 : openat(AT_FDCWD, path, flags, mode);
}

int open(const char *path, int flags, ...) __attribute__((alias("open64")));

int unlink(const char *path) {
    return is_read_only() ? -1 : unlinkat(AT_FDCWD, path, 0);
}
