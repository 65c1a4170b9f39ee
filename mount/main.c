/* mount.lapsefs: claims the device, clears the mount point, and serves until it is unmounted. */
#include "base/usage.h"
#include "dev/real/file.h"
#include "dev/real/host.h"
#include "mount/process/arguments.h"
#include "mount/process/daemon.h"
#include "mount/process/helper.h"
#include "mount/process/logging.h"
#include "mount/process/memory_limit.h"
#include "mount/process/mountpoint.h"
#include "mount/process/remount.h"
#include "mount/process/second_mount.h"
#include "mount/process/utab.h"
#include "mount/server.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct service {
    struct arguments arguments;
    char device[PATH_MAX];
    char dir[PATH_MAX];
    struct dev *dev;
    bool noted; /* in utab */
};

static void on_report(void *context, const char *line)
{
    const struct service *service = context;
    logging_print(LOG_WARNING, "%s: %s", service->device, line);
}

static void on_ready(void *context)
{
    const struct service *service = context;
    const struct arguments *arguments = &service->arguments;
    const bool background = !arguments->options.foreground;
    const char *unreserved = dev_file_unreserved(service->dev);
    if (unreserved)
        logging_print(LOG_WARNING, "%s: " HOST_ROOM_WARNING, service->device, unreserved);
    /* Whoever ran the command hears what comes before daemon_ready. */
    if (background && !arguments->verbose)
        daemon_ready();
    logging_print(LOG_INFO, "%s is mounted on %s (%s)", service->device, service->dir,
                  service->dev->mode);
    if (background && arguments->verbose)
        daemon_ready();
}

static int resolve_device(struct service *service, struct error *error)
{
    const struct arguments *arguments = &service->arguments;
    if (realpath(arguments->device, service->device))
        return 0;
    /* An image may lie in the very directory that its dead mount covers. */
    if (errno == ENOTCONN || errno == ECONNABORTED || errno == ENOENT) {
        (void)mountpoint_prepare(arguments->dir, NULL, service->dir, error);
        if (realpath(arguments->device, service->device))
            return 0;
    }
    if (errno == ENOENT)
        return error_set(error, -ENOENT, "%s does not exist; 'mkfs.lapsefs -s SIZE' makes an image",
                         arguments->device);
    return error_system(error, -errno, "cannot open %s", arguments->device);
}

static int open_device(struct service *service, uint32_t flags, struct error *error)
{
    bool *read_only = &service->arguments.options.server.settings.read_only;
    const char *device = service->device;
    int result =
        dev_file_open(device, flags | (*read_only ? DEV_FILE_READ_ONLY : 0), &service->dev, error);
    if (result == -EROFS && !*read_only) {
        logging_print(LOG_WARNING, "%s is write-protected; mounting it read-only", device);
        *read_only = true;
        result = dev_file_open(device, flags | DEV_FILE_READ_ONLY, &service->dev, error);
    }
    if (result == -EACCES && !*read_only && access(device, R_OK) == 0)
        return error_set(error, result, "no permission to write to %s; -o ro mounts it read-only",
                         device);
    if (result == 0 && dev_file_fallback(service->dev))
        logging_print(LOG_NOTICE, "%s: using %s: %s", device, service->dev->mode,
                      dev_file_fallback(service->dev));
    return result;
}

/* Only root can write to utab, and nobody else needs to: see utab.h. */
static void note_mount(struct service *service, bool is_first)
{
    if (service->arguments.no_mtab || geteuid() != 0)
        return;
    const int result =
        utab_add(service->device, service->dir, service->arguments.options.recorded, is_first);
    service->noted = result == 0;
    if (result < 0 && result != -EACCES && result != -EROFS)
        logging_print(LOG_NOTICE, "cannot update utab (%s); only umount.lapsefs will wait for %s",
                      strerror(-result), service->dir);
}

static int mount_and_run(struct service *service, struct server *server, struct error *error)
{
    char *fuse_options = options_for_fuse(&service->arguments.options);
    if (!fuse_options)
        return error_system(error, -ENOMEM, "cannot mount on %s", service->dir);
    /* First, so that there is never a mount which umount(8) would not wait for. */
    note_mount(service, true);
    int result = server_mount(server, service->dir, fuse_options, error);
    free(fuse_options);
    if (result == 0)
        result = server_run(server, on_ready, service, error);
    if (service->noted)
        (void)utab_remove(service->device);
    return result;
}

static int serve(struct service *service, struct error *error)
{
    int result = mountpoint_prepare(service->arguments.dir, service->device, service->dir, error);
    if (result < 0)
        return result;
    /* The working directory would keep its file system busy. */
    if (chdir("/") < 0)
        return error_system(error, -errno, "cannot change to /");

    struct server_options *options = &service->arguments.options.server;
    options->device_name = service->device;
    options->settings.report = on_report;
    options->settings.report_context = service;
    if (options->settings.memory_bytes == 0)
        options->settings.memory_bytes = memory_limit_default();
    options_note_fixed(&service->arguments.options);
    struct server *server = NULL;
    struct error reason;
    result = server_open(service->dev, options, &server, &reason);
    if (result == 0) {
        result = mount_and_run(service, server, &reason);
        server_close(server);
    }
    if (result < 0)
        return error_set(error, result, "%s: %s", service->device, reason.text);
    logging_print(LOG_INFO, "%s is unmounted from %s", service->device, service->dir);
    return 0;
}

static int mount_again(struct service *service, struct error *error)
{
    const struct arguments *arguments = &service->arguments;
    if (arguments->options.foreground || mountpoint_resolve(arguments->dir, service->dir) < 0)
        return -EBUSY;
    const int result = second_mount(arguments, service->device, service->dir, error);
    if (result < 0)
        return result;
    note_mount(service, false);
    if (arguments->verbose)
        logging_print(LOG_INFO, "%s is mounted on %s too", service->device, service->dir);
    daemon_ready();
    return 0;
}

/* It leaves no device if the store has a daemon that serves the new mount as well. */
static int claim_device(struct service *service, struct error *error)
{
    int result = open_device(service, DEV_FILE_AT_ONCE, error);
    if (result == -EBUSY)
        result = mount_again(service, error);
    return result == -EBUSY ? open_device(service, 0, error) : result;
}

static int run(struct service *service)
{
    const bool foreground = service->arguments.options.foreground;
    daemon_start(foreground);
    logging_start(!foreground);

    struct error error;
    int result = mountpoint_check_fuse(&error);
    if (result == 0)
        result = resolve_device(service, &error);
    if (result == 0)
        result = claim_device(service, &error);
    if (result == 0 && service->dev) {
        result = serve(service, &error);
        dev_close(service->dev);
    }
    if (result == 0)
        return EXIT_SUCCESS;
    logging_print(LOG_ERR, "%s", error.text);
    return result == -ENOMEM ? HELPER_EXIT_SYSTEM : HELPER_EXIT_FAILURE;
}

static int run_remount(const struct arguments *arguments)
{
    struct error error;
    const int result = remount(arguments, &error);
    if (result == 0)
        return EXIT_SUCCESS;
    if (result == -EINVAL)
        usage_exit_mistake("%s", error.text);
    logging_start(false);
    logging_print(LOG_ERR, "%s", error.text);
    return result == -ENOMEM ? HELPER_EXIT_SYSTEM : HELPER_EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    struct service service = {0};
    struct arguments *arguments = &service.arguments;
    arguments_parse(argc, argv, arguments);
    int status = EXIT_SUCCESS;
    if (arguments->remount)
        status = run_remount(arguments);
    else if (!arguments->fake)
        status = run(&service);
    else if (arguments->verbose)
        (void)printf("mount.lapsefs: would mount %s on %s\n", arguments->device, arguments->dir);
    arguments_free(arguments);
    return status;
}
