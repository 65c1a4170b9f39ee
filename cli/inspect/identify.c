/* lapsefs identify: what blkid would say of a store, if it knew the format. */
#include "cli/command.h"
#include "cli/inspect/device.h"

#include <blkid.h>
#include <stdio.h>
#include <uuid.h>

enum {
    ENCODED_LABEL_BYTES = 4 * SUPER_LABEL_BYTES + 1 /* a byte can become \xNN */
};

static void print_properties(const struct super *super)
{
    char uuid[UUID_STR_LEN];
    char safe[ENCODED_LABEL_BYTES];
    char encoded[ENCODED_LABEL_BYTES];
    uuid_unparse_lower(super->uuid, uuid);
    (void)printf("ID_FS_USAGE=filesystem\nID_FS_TYPE=lapsefs\nID_FS_VERSION=%u\n"
                 "ID_FS_UUID=%s\nID_FS_UUID_ENC=%s\n",
                 super_format(super), uuid, uuid);
    if (super->label[0] && blkid_safe_string(super->label, safe, sizeof(safe)) == 0 &&
        blkid_encode_string(super->label, encoded, sizeof(encoded)) == 0)
        (void)printf("ID_FS_LABEL=%s\nID_FS_LABEL_ENC=%s\n", safe, encoded);
}

static int identify(const char *path, struct error *error)
{
    struct device device;
    const int rc = device_open(&device, path, error);
    if (rc < 0)
        return rc;
    print_properties(&device.super);
    device_close(&device);
    return 0;
}

static int identify_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    struct error error;
    return command_finish(identify(command_operands(command, argc, argv, 1, 1), &error), &error);
}

const struct command command_identify = {
    .name = "identify",
    .synopsis = "DEVICE",
    .summary = "Print a store's UUID and label, for udev",
    .details = "DEVICE is an image or a block device. It is only read, and may be mounted.\n\n",
    .main = identify_main,
};
