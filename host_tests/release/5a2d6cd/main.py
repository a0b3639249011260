import trundle

robot = trundle.start()
