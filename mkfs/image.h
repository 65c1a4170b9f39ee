/* The image file that -s asks for. */
#ifndef MKFS_IMAGE_H
#define MKFS_IMAGE_H

#include "base/error.h"

#include <stdbool.h>
#include <stdint.h>

/* Creates an empty file that only its owner can use: whoever reads it reads every file in it. */
int image_create(const char *path, struct error *error);

/* Whether the host can reserve space for the image only after image_empty. */
bool image_must_be_remade(int fd);
int image_empty(int fd, const char *path, struct error *error);

/* Sets the size and reserves the host's space, or warns that it cannot. */
int image_resize(int fd, const char *path, uint64_t bytes, struct error *error);

void image_warn_if_unreserved(int fd, const char *path);

/* Makes the size and the name durable. */
int image_sync(int fd, const char *path, struct error *error);

#endif
