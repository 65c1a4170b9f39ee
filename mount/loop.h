/* The engine's thread: completions, parked requests, new requests, background work, sleep. */
#ifndef MOUNT_LOOP_H
#define MOUNT_LOOP_H

struct server;

/* Serves until the mount has ended. Calls `ready` once the kernel's handshake is answered. */
int server_loop(struct server *server, void (*ready)(void *context), void *context);

#endif
