# The image as it is. No clean image is known, so PSNR and SSIM are NaN.
{}
