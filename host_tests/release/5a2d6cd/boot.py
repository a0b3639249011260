# trundle: begin. Keep this first: after a soft reset the motors may still be running.
import trundle.hal.safe

trundle.hal.safe.make_safe()
# trundle: end
import trundle.link.wifi; trundle.link.wifi.start()  # by `trundle wifi`
