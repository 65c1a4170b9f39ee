/* An image's room on the host's file system.
 *
 * The store reports ENOSPC at the call and never later. That holds only if no write to the image
 * can need room that the host may lack. So the image must have no holes, share no blocks with
 * another file, and be overwritten in place.
 */
#ifndef DEV_REAL_HOST_H
#define DEV_REAL_HOST_H

enum host_room {
    HOST_RESERVED,
    HOST_SPARSE,
    HOST_SHARED,        /* with a reflinked copy or a snapshot */
    HOST_COPIES_IMAGE,  /* on write, but would not if the image had been made otherwise */
    HOST_COPIES_ALWAYS, /* on write, whatever the file */
};

/* Takes the same time for any size of image, and so can overlook a few shared blocks. */
enum host_room host_room_of(int fd);

/* Why the host may run out of room under the image, for people. NULL for HOST_RESERVED. */
const char *host_room_cause(enum host_room room);

/* A printf format for the warning, which takes host_room_cause. */
#define HOST_ROOM_WARNING \
    "%s, so the store will fail if the host's disk fills up; see IMAGES in mkfs.lapsefs(8)"

/* Asks the host to overwrite the image in place, uncompressed. The image must be empty. */
void host_ask_in_place(int fd);

#endif
