/* Waiting for a store's daemon to finish after its mount has gone.
 *
 * The daemon stays for as long as the kernel keeps the file system: for a bind mount, a copy in
 * another mount namespace, or an open file after a lazy unmount. No table shows all of those, but
 * inotify reports the moment when the file system itself is shut down.
 */
#ifndef MOUNT_UMOUNT_DEPARTURE_H
#define MOUNT_UMOUNT_DEPARTURE_H

#include <stdbool.h>
#include <stdint.h>

struct departure {
    int shutdown_fd; /* becomes readable with the shutdown, or -1 */
    int daemon_fd;   /* becomes readable with the daemon's exit, or -1 */
};

/* Before the unmount. Neither watch keeps the mount busy. `daemon_pid` is 0 if it is not known,
 * and then `dir` is not touched. */
void departure_watch(struct departure *departure, const char *dir, uint32_t daemon_pid);

/* After the unmount. False if the store is still in use, so that the daemon is staying. With
 * `likely_last`, it allows a moment for passing users, such as a short-lived namespace, to go. */
bool departure_wait(const struct departure *departure, const char *device, bool likely_last);

void departure_close(struct departure *departure);

#endif
