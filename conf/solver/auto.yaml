# Newton's method, with dense blocks or by products as the size asks. It has no settings.
{}
