# GDA with a Newton finish, or GDA alone where dense blocks would not fit in memory. It has no settings.
{}
