"""The frame's path: the links to the cameras, the loop, and the frames and results that it keeps."""
