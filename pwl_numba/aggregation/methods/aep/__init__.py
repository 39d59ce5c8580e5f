"""The AEP algorithm (Arbenz, Embrechts and Puccetti, 2011), at a fixed depth and adaptive."""
