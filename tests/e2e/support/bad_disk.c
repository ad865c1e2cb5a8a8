/* Preloaded into a process, this makes each sync of the spool wait while the file "hold" exists,
   announcing that in "held", and fail while the file "fail" exists. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "spool.db")) {
        while (access("hold", F_OK) == 0) {
            close(creat("held", 0600));
            usleep(10000);
        }
        if (access("fail", F_OK) == 0) {
            errno = EIO;
            return -1;
        }
    }
    return (int)syscall(SYS_fsync, file);
}

int fdatasync(int file) { return fsync(file); }
