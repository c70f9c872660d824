# The image as it is. Without references no clean image is known, so PSNR and SSIM are NaN.
{}
