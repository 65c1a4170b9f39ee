/* The FUSE server: serves one store on one mount point from the calling thread. */
#ifndef MOUNT_SERVER_H
#define MOUNT_SERVER_H

#include "base/error.h"
#include "base/settings.h"
#include "dev/dev.h"
#include "mount/process/options.h"

struct server;

/* Opens the store on `dev`, which stays the caller's. Starts no thread. */
int server_open(struct dev *dev, const struct server_options *options, struct server **out,
                struct error *error);

/* Mounts on `dir`. `fuse_options` is the comma-separated, escaped list for libfuse's -o: fsname,
 * subtype, default_permissions and the kernel's flags. libfuse reports through fuse_log. */
int server_mount(struct server *server, const char *dir, const char *fuse_options,
                 struct error *error);

/* Serves until the store is unmounted or SIGTERM, SIGINT or SIGHUP arrives, then unmounts and
 * makes everything durable. Calls `ready` once the kernel's handshake is answered. */
int server_run(struct server *server, void (*ready)(void *context), void *context,
               struct error *error);

/* Also unmounts, if server_run has not. */
void server_close(struct server *server);

#endif
